<?xml version="1.0" encoding="UTF-8"?>
<!-- The emulated E2Bus board's memory map, dressed up as a timing card. -->
<node id="timing">
  <node id="countdown" address="0x40000000" description="Falls to zero by itself"/>
  <node id="phase" address="0x80000000"/>
  <node id="starts" address="0x80000001"/>
</node>
