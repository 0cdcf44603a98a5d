fs_sources = files(
  'access.c',
  'acl.c',
  'attr.c',
  'changes.c',
  'content.c',
  'create.c',
  'dir.c',
  'entry.c',
  'file.c',
  'fs.c',
  'grant.c',
  'inode.c',
  'lock_paths.c',
  'names.c',
  'op.c',
  'open.c',
  'orphan.c',
  'path.c',
  'rename.c',
  'report.c',
  'request.c',
  'rescue/apply.c',
  'rescue/claimant.c',
  'rescue/keep.c',
  'rescue/listing.c',
  'rescue/rescue.c',
  'rescue/save.c',
  'rescue/shelf.c',
  'revert.c',
  'revoke.c',
  'room.c',
  'schema.c',
  'session.c',
  'sight.c',
  'timers.c',
  'view.c',
  'xattr.c',
)

fs = declare_dependency(
  link_with: static_library('fs', fs_sources, dependencies: [txn, jansson]),
  dependencies: [txn, jansson],
)

subdir('check')
subdir('transfer')
subdir('fuse')
