<node>
  <node id="gain" address="0x10" mask="0xff"/>
  <node id="mode" address="0x10" mask="0xf00"/>
  <node id="id" address="0x11" permission="r"/>
  <node id="sum" address="0x12"/>
  <node id="lut" address="0x20" mode="block" size="16"/>
  <node id="i2c" address="0x40" mode="block" size="8"/>
</node>
