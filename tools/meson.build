subdir('lib')
subdir('python')

pactfs_dependencies = [client, fs, fs_check, fs_fuse, fs_transfer, jansson, libmd, zlib]

pactfs_sources = files(
  'adoption/copy.c',
  'adoption/home.c',
  'adoption/losses.c',
  'adoption/occupants.c',
  'adoption/original.c',
  'adoption/serve.c',
  'adoption/survey.c',
  'adoption/unit.c',
  'adoption/working_dir.c',
  'changes/blob_name.c',
  'changes/comparison.c',
  'changes/history.c',
  'changes/line_counts.c',
  'changes/list.c',
  'changes/merge.c',
  'changes/patch.c',
  'changes/patch_binary.c',
  'changes/patch_file.c',
  'changes/patch_side.c',
  'changes/review.c',
  'cli/arguments.c',
  'cli/command_line.c',
  'cli/json.c',
  'cli/meter.c',
  'cli/output.c',
  'cli/progress.c',
  'cli/terminal.c',
  'cli/units.c',
  'commands/abort.c',
  'commands/adopt.c',
  'commands/backup.c',
  'commands/begin.c',
  'commands/commit.c',
  'commands/diff.c',
  'commands/eject.c',
  'commands/export.c',
  'commands/forget.c',
  'commands/fsck.c',
  'commands/locks.c',
  'commands/log.c',
  'commands/mkfs.c',
  'commands/mount.c',
  'commands/mount_helper.c',
  'commands/rescue.c',
  'commands/restore.c',
  'commands/run.c',
  'commands/scrub.c',
  'commands/show.c',
  'commands/snapshot.c',
  'commands/snapshot_prune.c',
  'commands/status.c',
  'commands/sync.c',
  'commands/umount.c',
  'commands/umount_helper.c',
  'commands/undo.c',
  'images/create.c',
  'images/fsck_job.c',
  'images/import.c',
  'images/salvage.c',
  'main.c',
  'mounts/apparmor.c',
  'mounts/child.c',
  'mounts/confine.c',
  'mounts/daemon.c',
  'mounts/daemon_options.c',
  'mounts/daemon_process.c',
  'mounts/database.c',
  'mounts/detach.c',
  'mounts/enter.c',
  'mounts/image_place.c',
  'mounts/input.c',
  'mounts/keeper.c',
  'mounts/leftovers.c',
  'mounts/mount_image.c',
  'mounts/mount_table.c',
  'mounts/named.c',
  'mounts/notices.c',
  'mounts/outside.c',
  'mounts/paths.c',
  'mounts/programs.c',
  'mounts/query.c',
  'mounts/remount.c',
  'mounts/scratch.c',
  'mounts/show.c',
  'mounts/stub.c',
  'mounts/subtree.c',
  'mounts/transaction.c',
  'mounts/unmount.c',
  'mounts/user_namespace.c',
  'mounts/witness.c',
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

# Neither can go where it takes effect on every system: see docs/installing.md.
install_data('system/apparmor', 'system/magic', install_dir: get_option('datadir') / 'pactfs')
