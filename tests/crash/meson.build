sim_device = declare_dependency(
  link_with: static_library('sim_device', 'sim_device.c', dependencies: pager),
  dependencies: pager,
)
