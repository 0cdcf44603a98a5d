fs_transfer_sources = files(
  'backup.c',
  'chain.c',
  'export.c',
  'extract.c',
  'frame.c',
  'host.c',
  'import.c',
  'new_image.c',
  'restore.c',
  'uncommitted.c',
)

fs_transfer = declare_dependency(
  link_with: static_library('fs_transfer', fs_transfer_sources, dependencies: fs_check),
  dependencies: fs_check,
)
