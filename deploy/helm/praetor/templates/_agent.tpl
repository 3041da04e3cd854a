{{/* What servers and client agents share. Each template takes (list $ "server") or (list $ "client"). */}}

{{- define "praetor.agentConfig" -}}
{{- $ := first . -}}
{{- $isServer := eq (last .) "server" -}}
{{- $name := include "praetor.name" $ -}}
{{- $g := $.Values.global -}}
{{- $server := $.Values.server -}}
{{- $replicas := int $server.replicas -}}
{{- $ports := merge (include "praetor.apiPorts" $ | fromJson) (dict "http" -1 "dns" 8600) -}}
{{- /* The volume's root is not the agent's own, so the data is in a folder of it. */ -}}
{{- $config := dict "server" $isServer "data_dir" "/var/lib/praetor/data" "ports" $ports "auto_reload_config" true
  "datacenter" $g.datacenter "domain" $g.domain "log_level" $g.logLevel "recursors" $g.recursors
  "ui_config" (dict "enabled" (and $isServer $.Values.ui.enabled)) -}}
{{- /* By name, so that the servers are found at whatever addresses they come back with. */ -}}
{{- $join := list -}}
{{- range until $replicas -}}
{{- $join = append $join (printf "%s-server-%d.%s-server.%s.svc" $name . $name $.Release.Namespace) -}}
{{- end -}}
{{- $_ := set $config "retry_join" $join -}}
{{- $_ := set $config "retry_interval" "5s" -}}
{{- if $isServer -}}
{{- with $server.limits.requestLimits -}}
{{- $_ := set $config "limits" (dict "request_limits" (dict "mode" .mode "read_rate" .readRate "write_rate" .writeRate)) -}}
{{- end -}}
{{- if $server.postgres.secretName -}}
{{- $_ := set $config "storage" (dict "postgres" (dict "url_file" "/etc/praetor/secrets/postgres-url" "schema" $server.postgres.schema)) -}}
{{- else -}}
{{- $_ := set $config "bootstrap_expect" $replicas -}}
{{- $_ := set $config "autopilot" (dict "min_quorum" (add1 (div $replicas 2))) -}}
{{- end -}}
{{- end -}}
{{- if $g.acls.manageSystemACLs -}}
{{- $_ := set $config "acl" (dict "enabled" true "default_policy" "deny" "down_policy" "extend-cache") -}}
{{- end -}}
{{- if $g.tls.enabled -}}
{{- $defaults := dict "ca_file" "/etc/praetor/secrets/ca.crt" -}}
{{- $rpc := dict "verify_outgoing" $g.tls.verify "verify_server_hostname" $g.tls.verify -}}
{{- $tls := dict "defaults" $defaults "internal_rpc" $rpc -}}
{{- if $isServer -}}
{{- $_ := merge $defaults (dict "cert_file" "/etc/praetor/secrets/tls.crt" "key_file" "/etc/praetor/secrets/tls.key") -}}
{{- $_ := set $rpc "verify_incoming" $g.tls.verify -}}
{{- else -}}
{{- $_ := set $tls "grpc" (dict "use_auto_cert" true) -}}
{{- end -}}
{{- $_ := set $config "tls" $tls -}}
{{- $own := dict "tls" true "dns_san" (list (printf "%s-client.%s.svc" $name $.Release.Namespace)) -}}
{{- $_ := set $config "auto_encrypt" (ternary (dict "allow_tls" true) $own $isServer) -}}
{{- if $g.tls.httpsOnly }}{{ $_ := set $ports "grpc" -1 }}{{ $_ := set $ports "grpc_tls" 8502 }}{{ end -}}
{{- end -}}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "praetor.metadata" . | nindent 2 }}
data:
  config.json: {{ toPrettyJson $config | quote }}
  extra-config.json: {{ tpl (index $.Values (last .)).extraConfig $ | quote }}
{{- end -}}

{{- define "praetor.agentPod" -}}
{{- $ := first . -}}
{{- $role := last . -}}
{{- $isServer := eq $role "server" -}}
{{- $own := index $.Values $role -}}
{{- $name := include "praetor.name" $ -}}
{{- $secrets := include "praetor.secrets" $ | fromJson -}}
{{- $scheme := ternary "https" "http" $.Values.global.tls.enabled -}}
metadata:
  labels:
    {{- include "praetor.selector" . | nindent 4 }}
    praetor.internal/agent: "true"
    {{- with $own.extraLabels }}{{ toYaml . | nindent 4 }}{{ end }}
  annotations:
    praetor.internal/config: {{ include "praetor.agentConfig" . | sha256sum | quote }}
    {{- with $own.annotations }}{{ include "praetor.yaml" (list $ .) | nindent 4 }}{{ end }}
spec:
  {{- include "praetor.pod" (list $ $own) | nindent 2 }}
  {{- if and $isServer (not $own.affinity) }}{{ include "praetor.spread" . | nindent 2 }}{{ end }}
  automountServiceAccountToken: false
  containers:
    - name: praetor
      {{- include "praetor.container" (list $ $own) | nindent 6 }}
      args:
        - agent
        - -node=$(NODE_NAME)
        - -bind=$(POD_IP)
        - -client=$(POD_IP) 127.0.0.1
        - -config-dir=/etc/praetor/config
        {{- range $own.extraVolumes }}{{ if .load }}
        - -config-dir=/etc/praetor/userconfig/{{ .name }}
        {{- end }}{{ end }}
        {{- if $secrets.gossipKey }}
        - -encrypt=$(GOSSIP_KEY)
        {{- end }}
      env:
        - { name: POD_IP, valueFrom: { fieldRef: { fieldPath: status.podIP } } }
        - { name: NODE_NAME, valueFrom: { fieldRef: { fieldPath: {{ ternary "metadata.name" "spec.nodeName" $isServer }} } } }
        {{- with $secrets.gossipKey }}
        - { name: GOSSIP_KEY, valueFrom: { secretKeyRef: {{ dict "name" .secretName "key" .secretKey | toJson }} } }
        {{- end }}
        {{- if $secrets.caCert }}
        - { name: CONSUL_HTTP_ADDR, value: "https://localhost:8501" }
        {{- if $isServer }}
        - { name: CONSUL_CACERT, value: /etc/praetor/secrets/ca.crt }
        {{- end }}
        {{- end }}
        {{- range $key, $value := $own.extraEnvironmentVars }}
        - { name: {{ quote $key }}, value: {{ include "praetor.literal" $value }} }
        {{- end }}
      ports:
        {{- range $key, $port := include "praetor.apiPorts" $ | fromJson }}
        - { name: {{ $key }}, containerPort: {{ $port }} }
        {{- end }}
        {{- if $isServer }}
        - { name: server, containerPort: 8300 }
        - { name: serfwan-tcp, containerPort: 8302 }
        - { name: serfwan-udp, containerPort: 8302, protocol: UDP }
        {{- end }}
        - { name: serflan-tcp, containerPort: 8301 }
        - { name: serflan-udp, containerPort: 8301, protocol: UDP }
        - { name: dns-tcp, containerPort: 8600 }
        - { name: dns-udp, containerPort: 8600, protocol: UDP }
      {{- $port := dict "port" $scheme "scheme" (upper $scheme) }}
      {{- /* A single server listens only once it has loaded its state, and a client once it has a certificate. */}}
      startupProbe: { httpGet: {{ merge (dict "path" "/livez") $port | toJson }}, periodSeconds: 2, timeoutSeconds: 5, failureThreshold: 300 }
      livenessProbe: { httpGet: {{ merge (dict "path" "/livez") $port | toJson }}, periodSeconds: 10, timeoutSeconds: 10, failureThreshold: 6 }
      {{- /* A server that has the state stays ready without a leader, so that DNS and stale reads go on. */}}
      readinessProbe: { httpGet: {{ merge (dict "path" "/readyz?stale") $port | toJson }}, periodSeconds: 3, timeoutSeconds: 5, failureThreshold: 2 }
      volumeMounts:
        - { name: data, mountPath: /var/lib/praetor }
        - { name: tmp, mountPath: /tmp }
        - { name: config, mountPath: /etc/praetor/config, readOnly: true }
        - { name: secrets, mountPath: /etc/praetor/secrets, readOnly: true }
        {{- range $n, $volume := $own.extraVolumes }}
        - { name: userconfig-{{ $n }}, mountPath: /etc/praetor/userconfig/{{ .name }}, readOnly: true }
        {{- end }}
  volumes:
    - { name: tmp, emptyDir: {} }
    {{- if not (and $isServer $own.storage) }}
    - { name: data, emptyDir: {} }
    {{- end }}
    - name: config
      projected:
        defaultMode: 0440
        sources:
          - configMap: { name: {{ $name }}-{{ $role }} }
          {{- if $secrets.bootstrapToken }}{{ range list "agent" "dns" }}
          - secret: { name: {{ $name }}-{{ . }}-token, items: [{ key: agent.json, path: acl-{{ . }}-token.json }] }
          {{- end }}{{ end }}
    - name: secrets
      projected:
        defaultMode: 0440
        sources:
          {{- with $secrets.caCert }}
          - secret: { name: {{ quote .secretName }}, items: [{ key: {{ quote .secretKey }}, path: ca.crt }] }
          {{- end }}
          {{- if and $isServer $secrets.serverCert }}
          - secret: { name: {{ quote $secrets.serverCert.secretName }}, items: [{ key: tls.crt, path: tls.crt }, { key: tls.key, path: tls.key }] }
          {{- end }}
          {{- if and $isServer $.Values.server.postgres.secretName }}{{ with $own.postgres }}
          - secret: { name: {{ quote .secretName }}, items: [{ key: {{ quote .secretKey }}, path: postgres-url }] }
          {{- end }}{{ end }}
    {{- range $n, $volume := $own.extraVolumes }}
    - name: userconfig-{{ $n }}
      {{ .type }}: { {{ ternary "secretName" "name" (eq .type "secret") }}: {{ quote .name }} }
    {{- end }}
{{- end -}}
