/* Standing in for a function, in a program that is linked with --wrap for it. */
#pragma once

/* Declares real_NAME(), and begins the definition of what is called in its place. */
#define WRAP(type, name, ...)                               \
    type real_##name(__VA_ARGS__) __asm__("__real_" #name); \
    type wrap_##name(__VA_ARGS__) __asm__("__wrap_" #name); \
    type wrap_##name(__VA_ARGS__)
