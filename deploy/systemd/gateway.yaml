# /etc/dicomweb-gateway/gateway.yaml. The files under /run/credentials come from the unit.

server:
  host: 0.0.0.0
  port: 8443
  public_url: https://pacs.example:8443/dicomweb
  ops_port: 9090
  tls:
    certificate: /run/credentials/dicomweb-gateway.service/server.crt
    key: /run/credentials/dicomweb-gateway.service/server.key
archive:
  pacs:
    host: pacs.internal
    port: 104
    ae_title: PACS
state_dir: /var/cache/dicomweb-gateway
auth:
  tokens:
    - name: viewer
      token_file: /run/credentials/dicomweb-gateway.service/viewer.token
audit:
  file: /var/log/dicomweb-gateway/audit.jsonl
