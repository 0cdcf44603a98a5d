/* The commands of `pactfs`, each in the file of its name; redo is with undo. main.c has their
 * table. */
#pragma once

/* Each returns the exit status. argv[0] is the command's name. */
int command_abort(int argc, char **argv);
int command_adopt(int argc, char **argv);
int command_backup(int argc, char **argv);
int command_begin(int argc, char **argv);
int command_commit(int argc, char **argv);
int command_diff(int argc, char **argv);
int command_eject(int argc, char **argv);
int command_export(int argc, char **argv);
int command_forget(int argc, char **argv);
int command_fsck(int argc, char **argv);
int command_locks(int argc, char **argv);
int command_log(int argc, char **argv);
int command_mkfs(int argc, char **argv);
int command_mount(int argc, char **argv);
int command_mount_helper(int argc, char **argv);
int command_redo(int argc, char **argv);
int command_rescue(int argc, char **argv);
int command_restore(int argc, char **argv);
int command_run(int argc, char **argv);
int command_scrub(int argc, char **argv);
int command_show(int argc, char **argv);
int command_snapshot(int argc, char **argv);
int command_status(int argc, char **argv);
int command_sync(int argc, char **argv);
int command_turn(int argc, char **argv);
int command_umount(int argc, char **argv);
int command_umount_helper(int argc, char **argv);
int command_undo(int argc, char **argv);
int command_update(int argc, char **argv);
