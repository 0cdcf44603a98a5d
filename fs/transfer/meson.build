fs_transfer_sources = files(
  'backup.c',
  'chain.c',
  'compare.c',
  'difference.c',
  'export.c',
  'extract.c',
  'frame.c',
  'host.c',
  'host_tree.c',
  'import.c',
  'intake.c',
  'new_image.c',
  'restore.c',
  'standby.c',
  'uncommitted.c',
)

fs_transfer = declare_dependency(
  link_with: static_library('fs_transfer', fs_transfer_sources, dependencies: fs_check),
  dependencies: fs_check,
)
