fs_sources = files(
  'schema.c',
)

fs = declare_dependency(
  link_with: static_library('fs', fs_sources, dependencies: txn),
  dependencies: txn,
)
