<?xml version="1.0" encoding="UTF-8"?>
<!-- A made-up digitiser. All but `io` is also in the emulator's default memory map. -->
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
  <node id="uptime" address="0x1000" permission="r"/>
  <node id="readout" address="0x1001">
    <node id="fifo" address="0x0" mode="port" size="1024"/>
    <node id="level" address="0x1" permission="r"/>
  </node>
  <node id="id" address="0x1003" permission="r"/>
  <node id="io" address="0x2000">
    <node id="ctrl" address="0x0">
      <node id="pll_reset" mask="0x1"/>
      <node id="mmcm_reset" mask="0x2"/>
    </node>
    <node id="stat" address="0x1" permission="r">
      <node id="locked" mask="0x1" permission="r"/>
      <node id="sfp_lost" mask="0x2" permission="r"/>
    </node>
    <node id="serial" address="0x2"/>
    <node id="uid_i2c" address="0x8" fwinfo="endpoint;width=3" description="OpenCores I2C master"/>
    <node id="pll_i2c" address="0x10" fwinfo="endpoint;width=3" description="OpenCores I2C master"/>
    <node id="spi" address="0x18" fwinfo="endpoint;width=3" description="OpenCores SPI master"/>
  </node>
  <node id="lut" address="0x10000" mode="block" size="0x10000"/>
</node>
