{{- if .Values.client.enabled }}
{{- $me := list . "client" -}}
{{ include "praetor.agentConfig" $me }}
---
apiVersion: apps/v1
kind: DaemonSet
metadata: {{- include "praetor.metadata" $me | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "praetor.selector" $me | nindent 6 }}
  template: {{- include "praetor.agentPod" $me | nindent 4 }}
{{- end }}
