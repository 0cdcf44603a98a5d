#include "tools/changes/blob_name.h"

#include <fcntl.h>
#include <sha1.h>
#include <sha2.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

/* The repository may be another user's: rev-parse runs none of its hooks or programs. */
static enum blob_hash ask_git(int root, char *dir)
{
    char *argv[] = {"git", "-c",        "safe.directory=*",     "-C",
                    dir,   "rev-parse", "--show-object-format", NULL};
    int output = memfd_create("answer", MFD_CLOEXEC);
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_addfchdir_np(&actions, root);
    posix_spawn_file_actions_addopen(&actions, STDERR_FILENO, "/dev/null", O_WRONLY, 0);
    pid_t pid;
    if (!posix_spawn_file_actions_adddup2(&actions, output, STDOUT_FILENO) &&
        !posix_spawnp(&pid, argv[0], &actions, NULL, argv, environ))
        waitpid(pid, NULL, 0);
    posix_spawn_file_actions_destroy(&actions);
    char answer[16] = "";
    bool has_answered = pread(output, answer, sizeof(answer) - 1, 0) > 0;
    close(output);
    if (!has_answered)
        return BLOB_NO_REPOSITORY;
    return strcmp(answer, "sha256\n") ? BLOB_SHA1 : BLOB_SHA256;
}

/* The nearest above `path` that the tree has, to free. */
static char *directory_around(int root, const char *path)
{
    char *dir = cli_format("./%s", path);
    struct side side;
    do
        *strrchr(dir, '/') = '\0';
    while (strchr(dir, '/') && (side_find(&side, root, dir) || !S_ISDIR(side.st.st_mode)));
    return dir;
}

enum blob_hash blob_hash_for(struct blob_hashes *hashes, const char *path)
{
    if (!hashes->asked) {
        hashes->asked = cli_format(".");
        hashes->answer = ask_git(hashes->root, hashes->asked);
        hashes->is_for_all = hashes->answer != BLOB_NO_REPOSITORY;
    }
    if (hashes->is_for_all)
        return hashes->answer;
    char *dir = directory_around(hashes->root, path);
    if (strcmp(dir, hashes->asked) != 0)
        hashes->answer = ask_git(hashes->root, dir);
    free(hashes->asked);
    hashes->asked = dir;
    return hashes->answer;
}

static int name_blob(const struct side *side, bool is_sha256,
                     char name[SHA256_DIGEST_STRING_LENGTH])
{
    SHA1_CTX sha1;
    SHA2_CTX sha256;
    SHA1Init(&sha1);
    SHA256Init(&sha256);
    uint8_t chunk[SIDE_CHUNK_BYTES];
    ssize_t size =
        1 + snprintf((char *)chunk, sizeof(chunk), "blob %jd", (intmax_t)side->st.st_size);
    for (off_t at = 0; size > 0; size = side_read(side, at, chunk), at += size) {
        if (is_sha256)
            SHA256Update(&sha256, chunk, (size_t)size);
        else
            SHA1Update(&sha1, chunk, (size_t)size);
    }
    size_t length = strlen(is_sha256 ? SHA256End(&sha256, name) : SHA1End(&sha1, name));
    if (!side_is_blob(side))
        memset(name, '0', length);
    return (int)size;
}

int blob_print_index(const struct side *old, const struct side *new, enum blob_hash hash)
{
    char old_name[SHA256_DIGEST_STRING_LENGTH];
    char new_name[SHA256_DIGEST_STRING_LENGTH];
    if (name_blob(old, hash == BLOB_SHA256, old_name) ||
        name_blob(new, hash == BLOB_SHA256, new_name))
        return -1;
    printf("index %s..%s", old_name, new_name);
    return 0;
}
