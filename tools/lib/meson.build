# Installed, the two public headers lie side by side.
public_headers = include_directories('.', '../../fs')

client_sources = files('applier.c', 'pactfs.c')
client_code = static_library('client', client_sources, include_directories: [top, public_headers])

# The command carries its own copy, so it runs from any prefix with no search path.
client = declare_dependency(link_with: client_code, include_directories: [top, public_headers])

libpactfs = shared_library(
  'pactfs',
  client_sources,
  include_directories: [top, public_headers],
  override_options: ['b_sanitize=none'], # or Python could not load it
  link_args: '-Wl,--version-script=' + meson.current_source_dir() / 'libpactfs.map',
  link_depends: 'libpactfs.map',
  version: '1.0.0',
  install: true,
)

executable('example', 'example.c', include_directories: public_headers, link_with: libpactfs)

install_headers('pactfs.h', '../../fs/pactfs_ioctl.h')

import('pkgconfig').generate(libpactfs, description: 'Transactions on a pactfs mount')
