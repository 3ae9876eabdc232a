<connections>
  <connection id="a" uri="ipbusudp-2.0://10.200.1.1:50001" address_table="file://table.xml"/>
  <connection id="b" uri="ipbusudp-2.0://10.200.1.2:50001" address_table="file://table.xml"/>
</connections>
