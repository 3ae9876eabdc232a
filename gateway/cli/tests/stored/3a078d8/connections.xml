<connections>
  <connection id="b1" uri="ipbusudp-2.0://127.0.1.1:50001" address_table="file://table.xml"/>
</connections>
