fs_transfer_sources = files(
  'backup.c',
  'export.c',
  'extract.c',
  'frame.c',
  'host.c',
)

fs_transfer = declare_dependency(
  link_with: static_library('fs_transfer', fs_transfer_sources, dependencies: fs),
  dependencies: fs,
)
