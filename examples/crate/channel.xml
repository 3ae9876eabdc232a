<?xml version="1.0" encoding="UTF-8"?>
<node>
  <node id="setup" address="0x0">
    <node id="enable" mask="0x1"/>
    <node id="gain" mask="0xf0"/>
  </node>
  <node id="threshold" address="0x1"/>
</node>
