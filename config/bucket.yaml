# Serves an S3 bucket in place, with no import. docs/buckets.md has the details.
#
#   export AWS_PROFILE=imaging   # or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY
#   dicomweb-gateway doctor --config config/bucket.yaml
#   dicomweb-gateway serve --config config/bucket.yaml

archive:
  s3:
    bucket: images
    prefix: ""            # A folder within the bucket, such as ct/2024.
    timeout: 10s          # of silence, not of a whole transfer

    # endpoint: https://minio.example:9000   # for MinIO, Ceph, R2 and the like
    # region: eu-west-1     # Default: ask the server.
    # rescan: 5m            # list it at this interval, to bound the cost of requests
    # anonymous: true       # for a public bucket
    # instance_role: true   # for the role of an EC2 instance, an ECS task or EKS Pod Identity

  writable: false   # true accepts STOW-RS, which adds objects and never replaces one.

# The index, on a local disk. Keep it across restarts, or each start reads every header again.
# state_dir: /var/cache/dicomweb-gateway
