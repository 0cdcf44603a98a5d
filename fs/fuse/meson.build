fs_fuse_sources = files(
  'caches/invalidate.c',
  'caches/open_files.c',
  'caches/policy.c',
  'caches/publish.c',
  'caches/removed_names.c',
  'kernel/attachment.c',
  'kernel/handles.c',
  'kernel/nodes.c',
  'kernel/probe.c',
  'kernel/process.c',
  'kernel/request_kinds.c',
  'kernel/wire.c',
  'requests/attr_calls.c',
  'requests/control_dir.c',
  'requests/data_calls.c',
  'requests/ioctl_calls.c',
  'requests/name_calls.c',
  'requests/open_calls.c',
  'requests/queries.c',
  'requests/reply.c',
  'server.c',
  'waiting/alarm.c',
  'waiting/call.c',
  'waiting/durable.c',
  'waiting/late_closes.c',
  'waiting/parking.c',
  'waiting/retry.c',
  'waiting/stalls.c',
  'waiting/strict.c',
  'waiting/workers.c',
)

fs_fuse_dependencies = [fs_control, fs_transfer, fuse]

fs_fuse = declare_dependency(
  link_with: static_library('fs_fuse', fs_fuse_sources, dependencies: fs_fuse_dependencies),
  dependencies: fs_fuse_dependencies,
)
