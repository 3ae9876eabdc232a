apiVersion: v2
name: crateway
description: A gateway to FPGA boards on each node that has a crate
type: application
version: 0.2.0
# The tag of the image that `make dist` builds.
appVersion: "0.2.0"
