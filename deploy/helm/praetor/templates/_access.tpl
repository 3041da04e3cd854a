{{/* A role and its binding to a component's service account. It takes (list $ COMPONENT KIND RULES). */}}
{{- define "praetor.role" -}}
{{- $ := first . -}}
{{- $account := printf "%s-%s" (include "praetor.name" $) (index . 1) -}}
{{- $kind := index . 2 -}}
{{- $metadata := dict "name" $account "namespace" $.Release.Namespace -}}
{{- if eq $kind "ClusterRole" }}{{ $metadata = dict "name" (printf "%s-%s" $account $.Release.Namespace) }}{{ end -}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata: {{ toJson $metadata }}
rules: {{- toYaml (last .) | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata: {{ toJson $metadata }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $metadata.name }} }
subjects: [{ kind: ServiceAccount, name: {{ $account }}, namespace: {{ quote $.Release.Namespace }} }]
{{- end -}}

{{/* ACL rules that hold in the default namespace or, if namespaces are used, in all. It takes (list $ RULES). */}}
{{- define "praetor.inNamespaces" -}}
{{- if (first .).Values.global.enableConsulNamespaces }}namespace_prefix "" { {{ last . }} }{{ else }}{{ last . }}{{ end -}}
{{- end -}}

{{- define "praetor.syncRules" -}}
{{- $sync := .Values.syncCatalog -}}
{{- $writes := or .Values.controller.enabled $sync.toConsul -}}
resource_prefix "core" "Lease" "kubernetes/" { policy = "write" }
node_prefix "" { policy = "read" }
{{- if and $sync.enabled $sync.toConsul }}
node {{ quote $sync.consulNodeName }} { policy = "write" }
{{- end }}
{{- if or .Values.controller.enabled (and .Values.global.enableConsulNamespaces $sync.toConsul) }}
operator = "write"
{{- end }}
{{- $intentions := ternary "write" "deny" .Values.controller.enabled }}
{{ include "praetor.inNamespaces" (list . (printf "service_prefix \"\" { policy = %q intentions = %q }" (ternary "write" "read" $writes) $intentions)) }}
{{- range .Values.controller.groups }}
resource_prefix {{ quote . }} "*" "" { policy = "write" }
{{ include "praetor.inNamespaces" (list $ (printf "resource_prefix %q \"*\" \"\" { policy = \"write\" }" .)) }}
{{- end }}
{{- end -}}
