<node>
  <node id="ctrl" address="0x0">
    <node id="reset" mask="0x1"/>
    <node id="mode" mask="0x70"/>
  </node>
  <node id="gain" address="0x1"/>
  <node id="temperature" address="0x2" mask="0xfff" permission="r"/>
  <node id="state" address="0x3"/>
  <node id="errors" address="0x4" permission="r"/>
  <node id="ram" address="0x8">
    <node id="pointer" address="0x0"/>
    <node id="data" address="0x1" mode="port" size="4"/>
  </node>
  <node id="mask_w" address="0x6" permission="w"/>
  <node id="mask_r" address="0x7" permission="r"/>
  <node id="lut" address="0x20" mode="block" size="4"/>
  <node id="i2c" address="0x40" mode="block" size="8"/>
  <node id="spi" address="0x48" mode="block" size="8"/>
</node>
