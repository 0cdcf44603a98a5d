/* The profile in tools/system/apparmor lets pactfs make user namespaces, and children inherit it.
 */
#pragma once

/* Before running a user's command, which then has its own profile or none, as from a shell. */
void apparmor_leave_profile(void);
