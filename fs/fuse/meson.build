fs_fuse_sources = files(
  'attr_calls.c',
  'bounce.c',
  'call.c',
  'control.c',
  'data_calls.c',
  'detour.c',
  'durable.c',
  'ioctl_calls.c',
  'name_calls.c',
  'nodes.c',
  'open_calls.c',
  'process.c',
  'publish.c',
  'server.c',
  'strict.c',
  'wire.c',
  'workers.c',
)

fs_fuse = declare_dependency(
  link_with: static_library('fs_fuse', fs_fuse_sources, dependencies: [fs, fs_transfer, fuse]),
  dependencies: [fs, fs_transfer, fuse],
)
