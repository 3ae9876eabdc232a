<?xml version="1.0" encoding="UTF-8"?>
<!-- The emulated board's memory map, dressed up as a digitiser. -->
<node id="board">
  <node id="ctrl" address="0x0">
    <node id="reset" mask="0x1"/>
    <node id="enable" mask="0x2"/>
    <node id="mode" mask="0x70"/>
  </node>
  <node id="trigger_delay" address="0x1"/>
  <node id="channels" address="0x100" fwinfo="endpoint;width=3">
    <node id="ch0" address="0x0" module="file://channel.xml"/>
    <node id="ch1" address="0x2" module="file://channel.xml"/>
    <node id="ch2" address="0x4" module="file://channel.xml"/>
    <node id="ch3" address="0x6" module="file://channel.xml"/>
  </node>
  <node id="uptime" address="0x1000" permission="r" description="Counts its own reads"/>
  <node id="readout" address="0x1001">
    <node id="fifo" address="0x0" mode="port" size="1024"/>
    <node id="level" address="0x1" permission="r"/>
  </node>
  <node id="id" address="0x1003" permission="r"/>
  <node id="lut" address="0x10000" mode="block" size="0x10000"/>
</node>
