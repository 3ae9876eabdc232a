<node>
  <node id="ram" address="0x0" mode="block" size="0x100"/>
  <node id="ctrl" address="0x100">
    <node id="mode" mask="0xf0"/>
  </node>
  <node id="fifo" address="0x1001" mode="port"/>
</node>
