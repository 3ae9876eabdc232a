{{- define "crateway.labels" -}}
app.kubernetes.io/name: crateway
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}
