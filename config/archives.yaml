# Several archives behind one URL. docs/archives.md has the details.
#
#   dicomweb-gateway doctor --config config/archives.yaml
#   dicomweb-gateway serve --config config/archives.yaml

# The order is the priority: if several archives have an instance, the first one's copy is served.
# Each takes the settings of `archive`. Its name appears in warnings, /readyz and metrics.
archives:
  # Uploads, such as segmentations and reports, go here. Only one archive can be writable.
  # The folder must exist.
  notes:
    folder: /data/notes
    writable: true

  # While a required archive is down, studies and searches get 503, since they might be incomplete.
  main:
    pacs: {host: pacs.example, port: 104, ae_title: PACS}
    required: true

  # While this one is down, the rest is served, with a warning (docs/warnings.md).
  old:
    pacs: {host: old-pacs.example, port: 104, ae_title: OLD, timeout: 10s}
    required: false

  # Its keys come from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or from AWS_PROFILE.
  lake:
    s3:
      bucket: images
      # endpoint: https://minio.example:9000   # for MinIO, Ceph, R2 and the like

cache:
  size: 10GiB   # for each PACS
