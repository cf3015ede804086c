"""Object storage: what makes `s3://BUCKET/KEY` work wherever a path does.

Start with `path.py`. Its `S3Path` is a `pathlib.Path`, so most code never asks where a file is; what a bucket
cannot do, such as a rename, goes through `job/files.py`. `transfer.py` reads ranges and uploads parts,
`cache.py` keeps what was read on the node's own disk, and `client.py` alone speaks to boto3.
"""
