protocol = ''
foreach header : ['pactfs_ioctl.h', 'private_ioctl.h']
  import('fs').read(header) # so that an edit makes Meson configure again
  protocol += ' ^ 0x@0@U'.format(import('fs').hash(header, 'sha256').substring(0, 8))
endforeach
configure_file(output: 'protocol.h', configuration: {'PACTFS_PROTOCOL': '(0' + protocol + ')'})

fs_sources = files(
  'fs.c',
  'timers.c',
  'history/actors.c',
  'history/entries.c',
  'history/excerpts.c',
  'history/filing.c',
  'history/history.c',
  'history/index.c',
  'history/journal.c',
  'history/limits.c',
  'history/next.c',
  'history/process.c',
  'history/recorder.c',
  'history/thinning.c',
  'named/failed.c',
  'named/named.c',
  'named/reads.c',
  'named/room.c',
  'named/steps.c',
  'named/times.c',
  'ops/attr.c',
  'ops/batch.c',
  'ops/create.c',
  'ops/dir.c',
  'ops/file.c',
  'ops/lock_paths.c',
  'ops/names.c',
  'ops/open.c',
  'ops/reinstate.c',
  'ops/rename.c',
  'ops/rescued.c',
  'ops/xattr_ops.c',
  'records/acl.c',
  'records/content.c',
  'records/entry.c',
  'records/grant.c',
  'records/history_entry.c',
  'records/inode.c',
  'records/named_items.c',
  'records/place.c',
  'records/rescued_dirs.c',
  'records/save.c',
  'records/schema.c',
  'records/version.c',
  'records/xattr.c',
  'replay/change.c',
  'replay/check.c',
  'replay/choice.c',
  'replay/force.c',
  'replay/merge.c',
  'replay/plan.c',
  'replay/replay.c',
  'replay/revert.c',
  'replay/rights.c',
  'replay/steps.c',
  'replay/times.c',
  'replay/undo.c',
  'rescue/rescue.c',
  'rescue/saving.c',
  'views/access.c',
  'views/changes.c',
  'views/op.c',
  'views/orphan.c',
  'views/path.c',
  'views/revoke.c',
  'views/room.c',
  'views/selection.c',
  'views/session.c',
  'views/view.c',
  'views/visible.c',
)

fs = declare_dependency(
  link_with: static_library('fs', fs_sources, dependencies: txn),
  dependencies: txn,
)

subdir('check')
subdir('transfer')
subdir('control')
subdir('fuse')
