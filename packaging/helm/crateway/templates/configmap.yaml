apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .Release.Name | quote }}
  labels:
    {{- include "crateway.labels" . | nindent 4 }}
data:
  gateway.toml: |
    interfaces = {{ toJson .Values.interfaces }}
    listen = {{ quote .Values.listen }}
    socket_group = "{{ int64 .Values.socketGroup }}"
    {{- .Values.settings | nindent 4 }}
  {{- range $name, $text := .Values.files }}
  {{ quote $name }}: {{ toJson $text }}
  {{- end }}
