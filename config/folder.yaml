# Serves a folder of DICOM files to this machine:
#
#   dicomweb-gateway serve --config config/folder.yaml
#
# docs/configuration.md lists every setting. Except for the folder, these are the defaults.

archive:
  # Any tree and any file names. It is read in place. A relative path starts at this file.
  folder: /data/dicom
  # true accepts STOW-RS, which adds files and never replaces one.
  writable: false

server:
  # Any address but loopback needs `auth`.
  host: 127.0.0.1
  port: 8080
  prefix: /dicomweb

# The index, on a local disk. It can be deleted at any time, and is then rebuilt.
# state_dir: /var/cache/dicomweb-gateway

bulkdata:
  # In metadata, longer binary values become BulkDataURIs. Pixel Data always does.
  threshold: 1KiB
  # The same for long text and lists of numbers.
  value_threshold: 64KiB

# auth:
#   tokens:
#     - token_file: /etc/dicomweb-gateway/viewer.token
