fs_sources = files(
  'fs.c',
  'ops/apply.c',
  'ops/attr.c',
  'ops/create.c',
  'ops/dir.c',
  'ops/file.c',
  'ops/lock_paths.c',
  'ops/names.c',
  'ops/open.c',
  'ops/rename.c',
  'ops/rescued.c',
  'ops/revert.c',
  'ops/xattr_ops.c',
  'records/acl.c',
  'records/content.c',
  'records/entry.c',
  'records/grant.c',
  'records/inode.c',
  'records/place.c',
  'records/rescued_dirs.c',
  'records/save.c',
  'records/schema.c',
  'records/xattr.c',
  'views/access.c',
  'views/changes.c',
  'views/op.c',
  'views/orphan.c',
  'views/path.c',
  'views/rescue.c',
  'views/revoke.c',
  'views/room.c',
  'views/session.c',
  'views/session_save.c',
  'views/timers.c',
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
