"""`crateway-epics`: the registers of a crate over Channel Access and pvAccess. It needs the extra `epics`."""
