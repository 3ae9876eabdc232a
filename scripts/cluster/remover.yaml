# Deletes the job socket, as a careless clean-up of /run would.
apiVersion: v1
kind: Pod
metadata:
  name: remover
spec:
  nodeName: node1
  restartPolicy: Never
  containers:
    - name: remover
      image: localhost/busybox:1
      args: [rm, /run/crateway/jobs.sock]
      volumeMounts:
        - {name: crateway, mountPath: /run/crateway}
  volumes:
    - name: crateway
      hostPath: {path: /run/crateway, type: Directory}
