{{- $name := include "praetor.name" . -}}
{{- $api := include "praetor.apiPorts" . | fromJson -}}
{{- $apiPorts := list -}}
{{- range $key, $port := $api }}{{ $apiPorts = append $apiPorts (dict "name" $key "port" $port "targetPort" $key) }}{{ end -}}
{{- $servers := include "praetor.selector" (list . "server") | fromYaml -}}

{{- /* The servers find each other by this one, before any of them is ready. */ -}}
{{- $gossip := list (dict "name" "server" "port" 8300) (dict "name" "serflan" "port" 8301) -}}
{{- $all := list (dict "name" (printf "%s-server" $name) "spec" (dict "clusterIP" "None" "publishNotReadyAddresses" true "selector" $servers "ports" (concat $apiPorts $gossip))) -}}

{{- with .Values.server.service -}}
{{- $all = append $all (dict "name" $name "annotations" .annotations "spec" (dict "type" .type "selector" $servers "ports" $apiPorts)) -}}
{{- end -}}

{{- if .Values.client.enabled -}}
{{- $clients := include "praetor.selector" (list . "client") | fromYaml -}}
{{- $all = append $all (dict "name" (printf "%s-client" $name) "spec" (dict "internalTrafficPolicy" "Local" "selector" $clients "ports" $apiPorts)) -}}
{{- end -}}

{{- with .Values.dns }}{{ if .enabled -}}
{{- $agents := merge (omit $servers "app.kubernetes.io/component") (dict "praetor.internal/agent" "true") -}}
{{- $ports := list (dict "name" "dns-tcp" "port" 53 "targetPort" "dns-tcp") (dict "name" "dns-udp" "port" 53 "targetPort" "dns-udp" "protocol" "UDP") -}}
{{- $spec := dict "type" .type "selector" $agents "ports" $ports -}}
{{- with .clusterIP }}{{ $_ := set $spec "clusterIP" . }}{{ end -}}
{{- $all = append $all (dict "name" (printf "%s-dns" $name) "annotations" .annotations "spec" $spec) -}}
{{- end }}{{ end -}}

{{- if and .Values.ui.enabled .Values.ui.service.enabled }}{{ with .Values.ui.service -}}
{{- $ports := list -}}
{{- range $key, $port := dict "http" 80 "https" 443 }}{{ if hasKey $api $key }}{{ $ports = append $ports (dict "name" $key "port" $port "targetPort" $key) }}{{ end }}{{ end -}}
{{- $all = append $all (dict "name" (printf "%s-ui" $name) "annotations" .annotations "spec" (dict "type" .type "selector" $servers "ports" $ports)) -}}
{{- end }}{{ end -}}

{{- range $all }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ .name }}
  namespace: {{ quote $.Release.Namespace }}
  labels: {{ toJson (omit $servers "app.kubernetes.io/component") }}
  {{- with .annotations }}
  annotations: {{- include "praetor.yaml" (list $ .) | nindent 4 }}
  {{- end }}
spec: {{- toYaml .spec | nindent 2 }}
{{- end }}
