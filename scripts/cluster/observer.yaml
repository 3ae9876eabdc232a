# Prints the gateway's capabilities as the node's kernel sees them.
apiVersion: v1
kind: Pod
metadata:
  name: observer
spec:
  nodeName: node2
  restartPolicy: Never
  hostPID: true
  containers:
    - name: observer
      image: localhost/busybox:1
      args:
        - sh
        - -c
        - cat /proc/$(ps -o pid,args | awk '$2 == "crateway" && $3 == "serve" { print $1 }')/status
