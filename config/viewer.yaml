# Serves a folder or a PACS to OHIF, Slim or Weasis on this machine:
#
#   dicomweb-gateway serve /path/to/images --config config/viewer.yaml
#   dicomweb-gateway serve dicom://PACS@pacs.example:104 --config config/viewer.yaml
#
# docs/clients.md has each viewer's side.

archive:
  folder: /data/dicom
  # true lets viewers save reports and segmentations.
  writable: false

server:
  # Where the viewer's pages come from.
  cors_origins:
    - http://localhost:3000
    - http://127.0.0.1:3000

compat:
  # Send compressed frames as they are stored. Viewers decode them faster than they download more.
  wildcard_as_stored: true
  # Weasis takes 204 for an error.
  empty_search_as_200: true
