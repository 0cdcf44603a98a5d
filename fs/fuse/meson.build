fs_fuse_sources = files(
  'attachment.c',
  'attr_calls.c',
  'call.c',
  'control_dir.c',
  'data_calls.c',
  'durable.c',
  'ioctl_calls.c',
  'kernel.c',
  'late_closes.c',
  'name_calls.c',
  'nodes.c',
  'open_calls.c',
  'open_files.c',
  'process.c',
  'publish.c',
  'removed_names.c',
  'request_kinds.c',
  'retry.c',
  'server.c',
  'strict.c',
  'wire.c',
  'workers.c',
)

fs_fuse_dependencies = [fs_control, fs_transfer, fuse]

fs_fuse = declare_dependency(
  link_with: static_library('fs_fuse', fs_fuse_sources, dependencies: fs_fuse_dependencies),
  dependencies: fs_fuse_dependencies,
)
