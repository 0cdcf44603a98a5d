subdir('lib')

pactfs_dependencies = [client, fs, fs_check, fs_fuse, fs_transfer, jansson]

pactfs_sources = files(
  'arguments.c',
  'begin.c',
  'child.c',
  'control.c',
  'daemon.c',
  'daemon_options.c',
  'daemon_process.c',
  'diff.c',
  'fsck.c',
  'fsck_salvage.c',
  'json.c',
  'main.c',
  'mkfs.c',
  'mount.c',
  'mount_table.c',
  'output.c',
  'patch.c',
  'patch_binary.c',
  'patch_file.c',
  'patch_side.c',
  'progress.c',
  'rescue.c',
  'run.c',
  'sha1.c',
  'snapshot.c',
  'status.c',
  'transaction.c',
  'transfer.c',
  'transfer_backup.c',
  'transfer_export.c',
  'transfer_import.c',
  'transfer_restore.c',
  'umount.c',
  'umount_helper.c',
  'units.c',
)

pactfs = executable('pactfs', pactfs_sources, dependencies: pactfs_dependencies, install: true)

# mount(8), umount(8), mkfs(8) and fsck(8) run TOOL.TYPE, and the command goes by that name.
usual_layout = get_option('bindir') == 'bin' and get_option('sbindir') == 'sbin'
bindir = usual_layout ? '../bin' : get_option('prefix') / get_option('bindir')
helpers = ['fsck.pactfs', 'mkfs.pactfs', 'mount.pactfs', 'mount.fuse.pactfs', 'umount.fuse.pactfs']
foreach name : helpers
  install_symlink(name, pointing_to: bindir / 'pactfs', install_dir: get_option('sbindir'))
endforeach

install_data(
  'completion.bash',
  rename: 'pactfs',
  install_dir: get_option('datadir') / 'bash-completion/completions',
)
