{{- define "praetor.name" -}}
{{- $own := ternary .Release.Name (printf "%s-praetor" .Release.Name) (contains "praetor" .Release.Name) -}}
{{- .Values.global.name | default $own | trunc 36 | trimSuffix "-" -}}
{{- end -}}

{{/* These take (list $ COMPONENT). */}}
{{- define "praetor.selector" -}}
app.kubernetes.io/name: praetor
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{- define "praetor.metadata" -}}
{{- $ := first . -}}
name: {{ include "praetor.name" $ }}-{{ last . }}
namespace: {{ $.Release.Namespace | quote }}
labels: {{- include "praetor.selector" . | nindent 2 }}
{{- end -}}

{{/* A value that is YAML, or YAML in a string. It takes (list $ VALUE). */}}
{{- define "praetor.yaml" -}}
{{- if kindIs "string" (last .) }}{{ tpl (last .) (first .) | trim }}{{ else }}{{ toYaml (last .) }}{{ end -}}
{{- end -}}

{{/* Kubernetes expands $(NAME) in arguments and variables, and $$ is its escape. */}}
{{- define "praetor.literal" -}}
{{- replace "$" "$$" . | quote -}}
{{- end -}}

{{/* What the pods of all components share. It takes (list $ VALUES-OF-THE-COMPONENT). */}}
{{- define "praetor.pod" -}}
{{- $ := first . -}}
{{- $own := last . -}}
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: { type: RuntimeDefault }
{{- with $.Values.global.imagePullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- with $own.priorityClassName }}
priorityClassName: {{ quote . }}
{{- end }}
{{- range $key := list "affinity" "tolerations" "nodeSelector" "topologySpreadConstraints" }}
{{- with index $own $key }}
{{ $key }}: {{- include "praetor.yaml" (list $ .) | nindent 2 }}
{{- end }}
{{- end }}
{{- end -}}

{{- define "praetor.container" -}}
{{- $ := first . -}}
image: {{ quote $.Values.global.image }}
resources: {{ toJson ((last .).resources | default dict) }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }
{{- end -}}

{{/* It takes (list $ COMPONENT). */}}
{{- define "praetor.spread" -}}
affinity:
  podAntiAffinity:
    preferredDuringSchedulingIgnoredDuringExecution:
      - weight: 100
        podAffinityTerm:
          topologyKey: kubernetes.io/hostname
          labelSelector:
            matchLabels: {{- include "praetor.selector" . | nindent 14 }}
{{- end -}}

{{/* The places of the secrets, as JSON. Each is { secretName, secretKey }, or absent if it is not used. */}}
{{- define "praetor.secrets" -}}
{{- $name := include "praetor.name" . -}}
{{- $g := .Values.global -}}
{{- $all := dict -}}
{{- $at := list
  (list "gossipKey" (or $g.gossipEncryption.autoGenerate $g.gossipEncryption.secretName) $g.gossipEncryption "gossip-encryption-key" "key")
  (list "caCert" $g.tls.enabled $g.tls.caCert "ca" "tls.crt")
  (list "caKey" $g.tls.enabled $g.tls.caKey "ca" "tls.key")
  (list "serverCert" $g.tls.enabled .Values.server.serverCert "server-cert" "tls.crt")
  (list "bootstrapToken" $g.acls.manageSystemACLs $g.acls.bootstrapToken "bootstrap-acl-token" "token")
  (list "syncToken" (or $g.acls.manageSystemACLs .Values.syncCatalog.aclSyncToken.secretName) .Values.syncCatalog.aclSyncToken "sync-token" "token") -}}
{{- range $at -}}
{{- if index . 1 -}}
{{- $given := index . 2 -}}
{{- $secretName := $given.secretName | default (printf "%s-%s" $name (index . 3)) -}}
{{- $_ := set $all (first .) (dict "secretName" $secretName "secretKey" ($given.secretKey | default (last .))) -}}
{{- end -}}
{{- end -}}
{{- toJson $all -}}
{{- end -}}

{{/* The flags with which a command reaches the servers. */}}
{{- define "praetor.addressFlags" -}}
{{- $host := printf "%s.%s.svc" (include "praetor.name" .) .Release.Namespace -}}
{{- if .Values.global.tls.enabled -}}
- -http-addr=https://{{ $host }}:8501
- -tls-server-name=server.{{ .Values.global.datacenter }}.{{ .Values.global.domain }}
{{- else -}}
- -http-addr=http://{{ $host }}:8500
{{- end }}
- -log-level={{ .Values.global.logLevel }}
{{- end -}}

{{/* The ports of the API, as JSON by their names. */}}
{{- define "praetor.apiPorts" -}}
{{- $tls := .Values.global.tls -}}
{{- $ports := dict "grpc" 8502 -}}
{{- if $tls.enabled }}{{ $_ := set $ports "https" 8501 }}{{ end -}}
{{- if not (and $tls.enabled $tls.httpsOnly) }}{{ $_ := set $ports "http" 8500 }}{{ end -}}
{{- toJson $ports -}}
{{- end -}}

{{- define "praetor.hasSync" -}}
{{- if or .Values.controller.enabled .Values.syncCatalog.enabled }}true{{ end -}}
{{- end -}}
