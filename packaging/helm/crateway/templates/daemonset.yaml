apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ .Release.Name | quote }}
  labels:
    {{- include "crateway.labels" . | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "crateway.labels" . | nindent 6 }}
  # A board has room for one master, so a node's old pod ends before its new one starts.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: 0
      maxUnavailable: 1
  template:
    metadata:
      labels:
        {{- include "crateway.labels" . | nindent 8 }}
      annotations:
        # New settings then make new pods.
        checksum/settings: {{ include (print .Template.BasePath "/configmap.yaml") . | sha256sum | quote }}
    spec:
      # The boards are on the node's own interfaces.
      hostNetwork: true
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Open jobs get 5 s.
      terminationGracePeriodSeconds: 15
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      containers:
        - name: gateway
          image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [serve, --config, /etc/crateway/gateway.toml]
          env:
            - {name: CRATEWAY_SOCKET, value: /run/crateway/jobs.sock}
            - {name: STATE_DIRECTORY, value: /var/lib/crateway}
          # The scheduler then keeps a second release with this port off the node.
          ports:
            - name: controlhub
              containerPort: {{ .Values.listen | splitList ":" | last }}
          readinessProbe:
            exec:
              command: [crateway, status]
            periodSeconds: {{ .Values.readiness.periodSeconds }}
            timeoutSeconds: {{ .Values.readiness.timeoutSeconds }}
          terminationMessagePolicy: FallbackToLogsOnError
          resources: {{ toJson .Values.resources }}
          securityContext:
            # Kubernetes passes capabilities on only to user 0, which gets no others.
            runAsUser: 0
            # As a member it can give the socket to the group without CAP_CHOWN.
            runAsGroup: {{ int64 .Values.socketGroup }}
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile:
              type: RuntimeDefault
            capabilities:
              drop: [ALL]
              {{- if .Values.interfaces }}
              add: [BPF, PERFMON, NET_ADMIN, NET_RAW, IPC_LOCK]
              {{- else }}
              # For E2Bus and ARP.
              add: [NET_RAW]
              {{- end }}
          volumeMounts:
            - {name: settings, mountPath: /etc/crateway, readOnly: true}
            - {name: socket, mountPath: /run/crateway}
            - {name: state, mountPath: /var/lib/crateway}
      volumes:
        - name: settings
          projected:
            sources:
              - configMap: {name: {{ .Release.Name | quote }}}
              {{- with .Values.secretName }}
              - secret: {name: {{ quote . }}}
              {{- end }}
        - name: socket
          hostPath: {path: {{ quote .Values.socketDirectory }}, type: DirectoryOrCreate}
        - name: state
          hostPath: {path: {{ quote .Values.stateDirectory }}, type: DirectoryOrCreate}
