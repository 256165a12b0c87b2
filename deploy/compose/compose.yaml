# Orthanc as a PACS that speaks only DIMSE, the gateway in front of it, and OHIF:
#
#   docker compose -f deploy/compose/compose.yaml up --build
#
# Send images to PACS@localhost:4242, and view them at http://localhost:3000.
# Nothing asks for a password, so every port is published on loopback alone.
name: dicomweb-gateway

services:
  pacs:
    image: jodogne/orthanc:${ORTHANC_VERSION:-latest}
    command: [/etc/orthanc/orthanc.json]
    ports: ["127.0.0.1:4242:4242"]
    volumes:
      - ./orthanc.json:/etc/orthanc/orthanc.json:ro
      - images:/var/lib/orthanc/db

  gateway:
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    command: [serve, --config, /etc/gateway/gateway.yaml]
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      - ./gateway.yaml:/etc/gateway/gateway.yaml:ro
      - state:/state
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 30s # longer than server.shutdown_timeout
    depends_on: [pacs]

  viewer:
    image: ohif/app:${OHIF_VERSION:-latest}
    ports: ["127.0.0.1:3000:80"]
    environment:
      # The browser calls the gateway, so these are its addresses on the host.
      # Quotes in Accept would cost a CORS preflight for each frame.
      APP_CONFIG: |
        window.config = {
          "routerBasename": "/",
          "extensions": [],
          "modes": [],
          "showStudyList": true,
          "defaultDataSourceName": "gateway",
          "dataSources": [{
            "namespace": "@ohif/extension-default.dataSourcesModule.dicomweb",
            "sourceName": "gateway",
            "configuration": {
              "name": "gateway",
              "qidoRoot": "http://localhost:8080/dicomweb",
              "wadoRoot": "http://localhost:8080/dicomweb",
              "imageRendering": "wadors",
              "thumbnailRendering": "wadors",
              "qidoSupportsIncludeField": true,
              "supportsWildcard": true,
              "enableStudyLazyLoad": true,
              "bulkDataURI": {"enabled": true},
              "omitQuotationForMultipartRequest": true
            }
          }]
        }

volumes:
  images:
  state:
