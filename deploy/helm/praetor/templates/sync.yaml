{{- if include "praetor.hasSync" . }}
{{- $me := list . "sync" }}
{{- $sync := .Values.syncCatalog }}
{{- $secrets := include "praetor.secrets" . | fromJson }}
{{- $toConsul := and $sync.enabled $sync.toConsul }}
{{- $toK8S := and $sync.enabled $sync.toK8S }}
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "praetor.metadata" $me | nindent 2 }}

{{- $follow := list "list" "watch" }}
{{- $rules := list (dict "apiGroups" (list "") "resources" (list "namespaces") "resourceNames" (list "kube-system") "verbs" (list "get")) }}
{{- if .Values.controller.enabled }}
{{- $groups := list "consul.hashicorp.com" "praetor.internal" }}
{{- $rules = concat $rules (list
  (dict "apiGroups" (list "apiextensions.k8s.io") "resources" (list "customresourcedefinitions") "verbs" (list "get" "list" "create" "patch"))
  (dict "apiGroups" $groups "resources" (list "*") "verbs" (append $follow "patch"))
  (dict "apiGroups" $groups "resources" (list "*/status") "verbs" (list "update"))) }}
{{- end }}
{{- if $toConsul }}
{{- $rules = concat $rules (list
  (dict "apiGroups" (list "") "resources" (list "services" "nodes") "verbs" $follow)
  (dict "apiGroups" (list "discovery.k8s.io") "resources" (list "endpointslices") "verbs" $follow)) }}
{{- end }}
{{ include "praetor.role" (list . "sync" "ClusterRole" $rules) }}
{{- if $toK8S }}
{{ include "praetor.role" (list . "sync" "Role" (list (dict "apiGroups" (list "") "resources" (list "services") "verbs" (concat $follow (list "create" "patch" "delete"))))) }}
{{- end }}

{{- $flags := dict "custom-resources" .Values.controller.enabled "to-consul" $toConsul "to-k8s" $toK8S "cluster-id" $sync.clusterId }}
{{- if $sync.enabled }}
{{- $_ := set $flags "consul-k8s-tag" $sync.k8sTag }}
{{- end }}
{{- if $toK8S }}
{{- $_ := merge $flags (dict "k8s-service-prefix" $sync.k8sPrefix "consul-domain" .Values.global.domain) }}
{{- end }}
{{- if $toConsul }}
{{- range $flag, $key := dict "k8s-default-sync" "default" "add-k8s-namespace-suffix" "addK8SNamespaceSuffix" "consul-service-prefix" "consulPrefix"
  "consul-node-name" "consulNodeName" "sync-clusterip-services" "syncClusterIPServices" "node-port-sync-type" "nodePortSyncType" }}
{{- $_ := set $flags $flag (index $sync $key) }}
{{- end }}
{{- end }}
{{- if .Values.global.enableConsulNamespaces }}{{ with $sync.consulNamespaces }}
{{- $_ := set $flags "namespace" .consulDestinationNamespace }}
{{- $_ := set $flags "enable-k8s-namespace-mirroring" .mirroringK8S }}
{{- $_ := set $flags "k8s-namespace-mirroring-prefix" .mirroringK8SPrefix }}
{{- end }}{{ end }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "praetor.metadata" $me | nindent 2 }}
spec:
  replicas: {{ $sync.replicas }}
  selector:
    matchLabels: {{- include "praetor.selector" $me | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "praetor.selector" $me | nindent 8 }}
        {{- with $sync.extraLabels }}{{ toYaml . | nindent 8 }}{{ end }}
      {{- with $sync.annotations }}
      annotations: {{- include "praetor.yaml" (list $ .) | nindent 8 }}
      {{- end }}
    spec:
      {{- include "praetor.pod" (list . $sync) | nindent 6 }}
      {{- if not $sync.affinity }}{{ include "praetor.spread" $me | nindent 6 }}{{ end }}
      serviceAccountName: {{ include "praetor.name" . }}-sync
      containers:
        - name: sync
          {{- include "praetor.container" (list . $sync) | nindent 10 }}
          args:
            - kubernetes
            - sync
            {{- include "praetor.addressFlags" . | nindent 12 }}
            - -installation={{ .Release.Namespace }}/{{ include "praetor.name" . }}
            - -ready-addr=$(POD_IP)
            {{- if $secrets.caCert }}
            - -ca-file=/etc/praetor/secrets/ca.crt
            {{- end }}
            {{- if $secrets.syncToken }}
            - -token-file=/etc/praetor/secrets/token
            {{- end }}
            {{- range $flag, $value := $flags }}{{ if or $value (kindIs "bool" $value) }}
            - {{ include "praetor.literal" (printf "-%s=%v" $flag $value) }}
            {{- end }}{{ end }}
            {{- if $toConsul }}
            {{- range $sync.k8sAllowNamespaces }}
            - {{ include "praetor.literal" (printf "-allow-k8s-namespace=%s" .) }}
            {{- end }}
            {{- range $sync.k8sDenyNamespaces | default (list "") }}
            - {{ include "praetor.literal" (printf "-deny-k8s-namespace=%s" .) }}
            {{- end }}
            {{- end }}
          env: [{ name: POD_IP, valueFrom: { fieldRef: { fieldPath: status.podIP } } }]
          readinessProbe: { tcpSocket: { port: 8080 }, periodSeconds: 5 }
          volumeMounts: [{ name: secrets, mountPath: /etc/praetor/secrets, readOnly: true }]
      volumes:
        - name: secrets
          projected:
            defaultMode: 0440
            sources:
              {{- range $path, $place := dict "ca.crt" $secrets.caCert "token" $secrets.syncToken }}{{ with $place }}
              - secret: { name: {{ quote .secretName }}, items: [{ key: {{ quote .secretKey }}, path: {{ $path }} }] }
              {{- end }}{{ end }}
{{- end }}
