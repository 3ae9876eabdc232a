# docs/kubernetes.md explains these.

image:
  # The name in the file of `make dist`. Change it if you copy the image to a registry.
  repository: localhost/crateway
  # The default is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The node's interfaces that lead to the boards, for AF_XDP. Without any, kernel sockets are used.
interfaces: []

# The ControlHub port, on the node's own network. Anyone who can reach it can write to the boards.
listen: 127.0.0.1:10203

# Pods in the group with this number may use the job socket.
socketGroup: 10203

# The rest of gateway.toml, as text.
settings: ""
# The text of files that the settings name, such as an allow-list, by file name.
files: {}
# A Secret whose keys become files beside those, such as certificates.
secretName: ""

# Folders on the node: for the job socket, and for what must outlive a pod.
socketDirectory: /run/crateway
stateDirectory: /var/lib/crateway

readiness:
  periodSeconds: 10
  timeoutSeconds: 5

nodeSelector: {}
tolerations: []
priorityClassName: ""
resources: {}
