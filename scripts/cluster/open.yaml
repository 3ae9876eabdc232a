# The chart's values for a site that is run from another host.
interfaces: [eth1]
listen: 0.0.0.0:10203
settings: |
  link = "xdp"
  allow_list = "boards.txt"

  # The nodes' processors are emulated, and can stall for long.
  [[board]]
  match = "*"
  timeout = "20s"
files:
  # Of the first crate, only the boards that there are.
  boards.txt: |
    10.200.1.0/29
    10.200.1.8
    10.200.2.0/24
