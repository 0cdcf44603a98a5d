project(
  'pactfs',
  'c',
  version: '2.0.0',
  meson_version: '>=1.0.0',
  default_options: ['c_std=gnu11', 'warning_level=2', 'buildtype=debugoptimized'],
)

cc = meson.get_compiler('c')
add_project_arguments(
  '-D_GNU_SOURCE',
  '-D_FILE_OFFSET_BITS=64',
  '-DPACTFS_VERSION="@0@"'.format(meson.project_version()),
  cc.get_supported_arguments(
    '-fno-semantic-interposition',
    '-Wshadow',
    '-Wstrict-prototypes',
    '-Wmissing-prototypes',
    '-Wvla',
    '-Wno-missing-field-initializers',
  ),
  language: 'c',
)

fuse = dependency('fuse3', version: '>=3.14')
jansson = dependency('jansson')
libmd = dependency('libmd')
threads = dependency('threads')
xxhash = dependency('libxxhash', version: '>=0.8.0')
zlib = dependency('zlib')

# Includes are written from the top of the tree, so each one shows its layer.
top = include_directories('.')

subdir('pager')
subdir('txn')
subdir('fs')
subdir('tools')
subdir('docs/reference/man')
subdir('tests')
