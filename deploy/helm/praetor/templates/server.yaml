{{- $me := list . "server" -}}
{{- $server := .Values.server -}}
{{ include "praetor.agentConfig" $me }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "praetor.metadata" $me | nindent 2 }}
spec:
  serviceName: {{ include "praetor.name" . }}-server
  replicas: {{ $server.replicas }}
  {{- /* No server is ready before a quorum runs. */}}
  podManagementPolicy: Parallel
  {{- /* A server that has come back votes again before the next one is stopped. */}}
  minReadySeconds: 15
  selector:
    matchLabels: {{- include "praetor.selector" $me | nindent 6 }}
  template: {{- include "praetor.agentPod" $me | nindent 4 }}
  {{- if $server.storage }}
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: {{ quote $server.storage }} } }
        {{- with $server.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
  {{- end }}
{{- if $server.disruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "praetor.metadata" $me | nindent 2 }}
spec:
  {{- $given := $server.disruptionBudget.maxUnavailable }}
  {{- $canSpare := ge (int $server.replicas) (ternary 3 2 (empty $server.postgres.secretName)) }}
  maxUnavailable: {{ if kindIs "invalid" $given }}{{ ternary 1 0 $canSpare }}{{ else }}{{ $given }}{{ end }}
  selector:
    matchLabels: {{- include "praetor.selector" $me | nindent 6 }}
{{- end }}
