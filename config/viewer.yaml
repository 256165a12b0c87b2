# Serves a folder or a PACS to viewers on this machine:
#
#   dicomweb-gateway serve /path/to/images --config config/viewer.yaml
#   dicomweb-gateway serve dicom://PACS@pacs.example:104 --config config/viewer.yaml
#
# The gateway's own OHIF, at /ohif/, needs only `dicomweb-gateway viewer install` (docs/viewer.md).
# `server` and `compat` are for Slim, Weasis, or an OHIF that is hosted elsewhere (docs/clients.md).

archive:
  folder: /data/dicom
  # true lets viewers save reports and segmentations.
  writable: false

viewer:
  # A build of OHIF of your own. The default is the one that `viewer install` made.
  folder: null

# To sign in and to share studies (docs/access.md):
# auth:
#   tokens: [{name: clinic, token_file: clinic.token, share: true}]
#   links: {key_file: link.key, revoked_file: revoked.txt}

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
