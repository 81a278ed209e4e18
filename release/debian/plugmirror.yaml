# With nothing else set, this mirrors the public registries for this machine alone.
# /usr/share/doc/plugmirror/docs/guides/shared-mirror.md shows how to open it to others.
listen: {http: "127.0.0.1:8080", admin: "127.0.0.1:9090"}
