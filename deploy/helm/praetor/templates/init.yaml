{{- /* A Job makes the secrets, since a template would make other ones each time that it is rendered without a cluster. */ -}}
{{- $g := .Values.global -}}
{{- $name := include "praetor.name" . -}}
{{- $secrets := include "praetor.secrets" . | fromJson -}}
{{- $plan := dict -}}
{{- $read := list -}}
{{- $written := list -}}

{{- if $g.gossipEncryption.autoGenerate -}}
{{- $_ := set $plan "gossipKey" $secrets.gossipKey -}}
{{- $written = append $written $secrets.gossipKey.secretName -}}
{{- end -}}

{{- if $g.tls.enabled -}}
{{- $tls := dict "caCert" $secrets.caCert "caKey" $secrets.caKey "createsCa" (empty $g.tls.caCert.secretName) -}}
{{- $read = list $secrets.caCert.secretName $secrets.caKey.secretName -}}
{{- if not .Values.server.serverCert.secretName -}}
{{- $names := list (printf "server.%s.%s" $g.datacenter $g.domain) "localhost" -}}
{{- range list $name (printf "%s-server" $name) (printf "%s-ui" $name) -}}
{{- $names = concat $names (list . (printf "%s.%s" . $.Release.Namespace) (printf "%s.%s.svc" . $.Release.Namespace)) -}}
{{- end -}}
{{- $names = concat (append $names (printf "*.%s-server.%s.svc" $name .Release.Namespace)) $g.tls.serverAdditionalDNSSANs -}}
{{- $_ := set $tls "serverCert" (dict "secretName" $secrets.serverCert.secretName "dnsNames" $names "addresses" (prepend $g.tls.serverAdditionalIPSANs "127.0.0.1")) -}}
{{- $written = append $written $secrets.serverCert.secretName -}}
{{- end -}}
{{- $_ := set $plan "tls" $tls -}}
{{- end -}}

{{- if $g.acls.manageSystemACLs -}}
{{- $services := include "praetor.inNamespaces" (list . "service_prefix \"\" { policy = \"read\" }") -}}
{{- $tokens := list
  (dict "name" (printf "%s-agent-token" $name) "agentSetting" "agent" "rules" (printf "node_prefix \"\" { policy = \"write\" }\n%s" $services))
  (dict "name" (printf "%s-dns-token" $name) "agentSetting" "dns" "rules" (printf "node_prefix \"\" { policy = \"read\" }\nquery_prefix \"\" { policy = \"read\" }\n%s" $services)) -}}
{{- if and (include "praetor.hasSync" .) (not .Values.syncCatalog.aclSyncToken.secretName) -}}
{{- $tokens = append $tokens (dict "name" $secrets.syncToken.secretName "rules" (include "praetor.syncRules" .)) -}}
{{- end -}}
{{- $_ := set $plan "acl" (dict "bootstrapToken" $secrets.bootstrapToken "tokens" $tokens) -}}
{{- $written = append $written $secrets.bootstrapToken.secretName -}}
{{- range $tokens }}{{ $written = append $written .name }}{{ end -}}
{{- end -}}

{{- if $written }}
{{- $me := list . "init" }}
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "praetor.metadata" $me | nindent 2 }}
{{ include "praetor.role" (list . "init" "Role" (list
  (dict "apiGroups" (list "") "resources" (list "secrets") "verbs" (list "create"))
  (dict "apiGroups" (list "") "resources" (list "secrets") "verbs" (list "get") "resourceNames" (concat $read $written | uniq))
  (dict "apiGroups" (list "") "resources" (list "secrets") "verbs" (list "patch") "resourceNames" $written))) }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "praetor.metadata" $me | nindent 2 }}
data:
  plan.json: {{ toPrettyJson $plan | quote }}
---
apiVersion: batch/v1
kind: Job
metadata:
  {{- /* A Job cannot be changed, and each upgrade is to run one. */}}
  name: {{ $name }}-init-{{ list .Values .Release.Revision .Chart.Version | toJson | sha256sum | trunc 8 }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "praetor.selector" $me | nindent 4 }}
spec:
  template:
    metadata:
      labels: {{- include "praetor.selector" $me | nindent 8 }}
    spec:
      {{- include "praetor.pod" (list . (pick .Values.server "tolerations" "nodeSelector")) | nindent 6 }}
      serviceAccountName: {{ $name }}-init
      restartPolicy: OnFailure
      containers:
        - name: init
          {{- include "praetor.container" (list . .Values.syncCatalog) | nindent 10 }}
          args:
            - kubernetes
            - init
            {{- include "praetor.addressFlags" . | nindent 12 }}
            - /etc/praetor/init/plan.json
          volumeMounts: [{ name: plan, mountPath: /etc/praetor/init, readOnly: true }]
      volumes: [{ name: plan, configMap: { name: {{ $name }}-init } }]
{{- end }}
