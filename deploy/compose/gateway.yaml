server:
  public_url: http://localhost:8080/dicomweb
  cors_origins: [http://localhost:3000]
archive:
  pacs:
    host: pacs
    port: 4242
    ae_title: PACS
  writable: true # so that OHIF can save reports and segmentations
auth: anonymous
compat:
  wildcard_as_stored: true
