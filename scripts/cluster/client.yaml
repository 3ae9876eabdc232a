# A pod with no privileges, and with a network of its own that does not lead to the boards.
# `check` fills in the words between @ signs.
apiVersion: v1
kind: Pod
metadata:
  name: "@NAME@"
spec:
  nodeName: "@NODE@"
  restartPolicy: Never
  automountServiceAccountToken: false
  securityContext:
    runAsUser: 1000
    runAsGroup: 1000
    supplementalGroups: [@GROUP@]
  containers:
    - name: client
      image: "@IMAGE@"
      args: [modify, "ipbusudp-2.0://@BOARD@", "1", increment]
      env:
        - {name: CRATEWAY_SOCKET, value: /run/crateway/jobs.sock}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
        seccompProfile: {type: RuntimeDefault}
      volumeMounts:
        - {name: crateway, mountPath: /run/crateway, readOnly: true}
  volumes:
    - name: crateway
      hostPath: {path: /run/crateway, type: Directory}
