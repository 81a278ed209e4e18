# With no `contexts`, this mirrors the public registries.
listen: {http: ":8080", admin: ":9090"}
store: {max_size: 50GiB}
