subdir('lib')

pactfs = executable(
  'pactfs',
  'arguments.c',
  'control.c',
  'daemon.c',
  'daemon_options.c',
  'json.c',
  'main.c',
  'mkfs.c',
  'mount.c',
  'mount_table.c',
  'output.c',
  'progress.c',
  'status.c',
  'umount.c',
  'units.c',
  dependencies: [client, fs, fs_fuse, jansson],
  install: true,
)
