// A library that has uHAL's names and none of its functions, and a program that uses it.

#include <cstdio>
#include <typeinfo>

namespace uhal {
template <typename> struct ControlHub {};
template <typename> struct TCP {};
struct ClientFactory {
    static ClientFactory& getInstance();
    const char* transport;
};

#ifdef LIBRARY
ClientFactory& ClientFactory::getInstance() {
    static ClientFactory factory{typeid(TCP<ControlHub<int>>).name()};
    return factory;
}
#endif
}  // namespace uhal

#ifdef PROGRAM
int main() { std::printf("it ran with %s\n", uhal::ClientFactory::getInstance().transport); }
#endif
