#include "tools/changes/blob_name.h"

#include <fcntl.h>
#include <sha1.h>
#include <sha2.h>
#include <unistd.h>

#include "tools/cli/program.h"

/* The repository may be another user's: rev-parse runs none of its hooks or programs. */
static enum blob_hash ask_git(int root, char *dir)
{
    char *argv[] = {"git", "-c",        "safe.directory=*",     "-C",
                    dir,   "rev-parse", "--show-object-format", NULL};
    char place[32];
    char *answer;
    snprintf(place, sizeof(place), "/proc/self/fd/%d", root);
    program_read((struct program_call){argv, .dir = place}, &answer, NULL);
    enum blob_hash hash = strcmp(answer, "sha256\n") ? BLOB_SHA1 : BLOB_SHA256;
    hash = *answer ? hash : BLOB_NO_REPOSITORY;
    free(answer);
    return hash;
}

/* The nearest directory above `path` that has a .git, or else the root. To free. */
static char *repository_around(struct side_tree *tree, const char *path)
{
    int found = 0;
    for (const char *slash = path; (slash = strchr(slash + 1, '/'));) {
        char *git = cli_format("%.*s/.git", (int)(slash - path), path);
        struct side side;
        if (!side_find(&side, tree, git) && side.st.st_mode)
            found = (int)(slash - path);
        free(git);
    }
    return cli_format("./%.*s", found, path);
}

enum blob_hash blob_hash_for(struct blob_hashes *hashes, const char *path)
{
    if (!hashes->asked) {
        hashes->asked = cli_format("./");
        hashes->answer = ask_git(hashes->tree->root, hashes->asked);
        hashes->is_for_all = hashes->answer != BLOB_NO_REPOSITORY;
    }
    if (hashes->is_for_all)
        return hashes->answer;
    char *dir = repository_around(hashes->tree, path);
    if (strcmp(dir, hashes->asked) != 0)
        hashes->answer = ask_git(hashes->tree->root, dir);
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
