pager_sources = files(
  'base/message.c',
  'base/table.c',
  'branch.c',
  'breath.c',
  'cache.c',
  'catalogue.c',
  'checkpoint.c',
  'commit.c',
  'data.c',
  'deaths.c',
  'device.c',
  'device_alias.c',
  'device_lock.c',
  'device_room.c',
  'hold.c',
  'log.c',
  'map.c',
  'mark.c',
  'node.c',
  'page.c',
  'reclaim.c',
  'recovery.c',
  'redo.c',
  'redo_room.c',
  'retention.c',
  'root.c',
  'share.c',
  'snapshot.c',
  'space.c',
  'spacemap.c',
  'store.c',
  'syncer.c',
  'tree_read.c',
  'tree_walk.c',
  'tree_write.c',
  'upgrade.c',
)

pager_args = []
if cc.has_header('xxh_x86dispatch.h') and cc.has_function('XXH3_64bits_dispatch', dependencies: xxhash)
  pager_args += '-DHAVE_XXH_DISPATCH'
endif

pager = declare_dependency(
  link_with: static_library(
    'pager',
    pager_sources,
    c_args: pager_args,
    include_directories: top,
    dependencies: [threads, xxhash],
  ),
  include_directories: top,
  dependencies: [threads, xxhash],
)
