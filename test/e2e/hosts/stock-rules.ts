// Rulesets in the manner of common tools, cut down to the chains that a local TCP port meets. Port 80 is open in each.

export const ufw = (user: string, output = "ACCEPT") => `*filter
:INPUT DROP
:OUTPUT ${output}
${["before-input", "not-local", "user-input", "after-input", "logging-deny", "user-limit", "user-limit-accept"].map((name) => `:ufw-${name} -`).join("\n")}
-A INPUT -j ufw-before-input
-A INPUT -j ufw-after-input
-A INPUT -m limit --limit 3/min --limit-burst 10 -j LOG --log-prefix "[UFW BLOCK] "
-A OUTPUT -o lo -j ACCEPT
-A OUTPUT -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
-A ufw-before-input -i lo -j ACCEPT
-A ufw-before-input -m conntrack --ctstate NEW -m limit --limit 3/min -j LOG --log-prefix "[UFW AUDIT] "
-A ufw-before-input -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
-A ufw-before-input -m conntrack --ctstate INVALID -j ufw-logging-deny
-A ufw-before-input -m conntrack --ctstate INVALID -j DROP
-A ufw-before-input -j ufw-not-local
-A ufw-before-input -j ufw-user-input
-A ufw-not-local -m addrtype --dst-type LOCAL -j RETURN
-A ufw-not-local -m addrtype --dst-type BROADCAST -j RETURN
-A ufw-not-local -m limit --limit 3/min --limit-burst 10 -j ufw-logging-deny
-A ufw-not-local -j DROP
-A ufw-logging-deny -m conntrack --ctstate INVALID -m limit --limit 3/min --limit-burst 10 -j RETURN
-A ufw-logging-deny -m limit --limit 3/min --limit-burst 10 -j LOG --log-prefix "[UFW BLOCK] "
-A ufw-after-input -p tcp --dport 445 -j DROP
-A ufw-user-limit -m limit --limit 3/min -j LOG --log-prefix "[UFW LIMIT BLOCK] "
-A ufw-user-limit -j REJECT
-A ufw-user-limit-accept -j ACCEPT
${user}`;

export const ufwAllow = (match = "") => `-A ufw-user-input -p tcp --dport 80 ${match} -j ACCEPT`;

export function ufwLimit(port: number): string {
  const rule = `-A ufw-user-input -p tcp --dport ${port}`;
  return `${rule} -m conntrack --ctstate NEW -m recent --set
${rule} -m conntrack --ctstate NEW -m recent --update --seconds 30 --hitcount 6 -j ufw-user-limit
${rule} -j ufw-user-limit-accept`;
}

export const FIREWALLD = `table inet firewalld {
  chain public_allow { tcp dport { 22, 80 } ct state { new, untracked } accept; }
  chain public { jump public_allow; meta l4proto { icmp, ipv6-icmp } accept; reject with icmpx admin-prohibited; }
  chain trusted { accept; }
  chain zones { ip saddr 198.18.9.0/24 goto trusted; iifname "eth0" goto public; goto public; }
  chain filter_PREROUTING {
    type filter hook prerouting priority filter + 10
    meta nfproto ipv6 fib saddr . mark . iif oif missing drop
  }
  chain filter_INPUT {
    type filter hook input priority filter + 10
    ct state { established, related } accept
    ct status dnat accept
    iifname "lo" accept
    ct state invalid drop
    jump zones
    reject with icmpx admin-prohibited
  }
  chain filter_OUTPUT {
    type filter hook output priority filter + 10
    ct state { established, related } accept
    ip6 daddr { ::/96, 2002::/24 } reject with icmpv6 addr-unreachable
  }
}`;

export const DOCKER = `*nat
:DOCKER -
-A PREROUTING -m addrtype --dst-type LOCAL -j DOCKER
-A OUTPUT ! -d 127.0.0.0/8 -m addrtype --dst-type LOCAL -j DOCKER
-A POSTROUTING -s 198.19.0.0/16 ! -o docker0 -j MASQUERADE
-A DOCKER -i docker0 -j RETURN
-A DOCKER ! -i docker0 -p tcp --dport 8080 -j DNAT --to-destination 198.19.0.2:80
COMMIT
*raw
-A PREROUTING -d 198.19.0.2 ! -i docker0 -j DROP
COMMIT
*filter
:FORWARD DROP
-A FORWARD -o docker0 -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT`;

export const KUBE_PROXY = `*nat
${["SERVICES", "NODEPORTS", "MARK-MASQ", "POSTROUTING", "SVC"].map((name) => `:KUBE-${name} -`).join("\n")}
-A PREROUTING -j KUBE-SERVICES
-A OUTPUT -j KUBE-SERVICES
-A POSTROUTING -j KUBE-POSTROUTING
-A KUBE-SERVICES -d 198.19.0.1 -p tcp --dport 80 -j KUBE-SVC
-A KUBE-SERVICES -m addrtype --dst-type LOCAL -j KUBE-NODEPORTS
-A KUBE-NODEPORTS -p tcp --dport 30080 -j KUBE-SVC
-A KUBE-SVC ! -s 198.19.0.0/16 -j KUBE-MARK-MASQ
-A KUBE-SVC -p tcp -m statistic --mode random --probability 0.5 -j DNAT --to-destination 198.19.1.2:80
-A KUBE-MARK-MASQ -j MARK --or-mark 0x4000
-A KUBE-POSTROUTING -m mark ! --mark 0x4000/0x4000 -j RETURN
-A KUBE-POSTROUTING -j MASQUERADE
COMMIT
*filter
:KUBE-FIREWALL -
:KUBE-EXTERNAL-SERVICES -
-A INPUT -m conntrack --ctstate NEW -j KUBE-EXTERNAL-SERVICES
-A INPUT -j KUBE-FIREWALL
-A OUTPUT -j KUBE-FIREWALL
-A FORWARD -m conntrack --ctstate INVALID -j DROP
-A KUBE-EXTERNAL-SERVICES -p tcp -m addrtype --dst-type LOCAL --dport 30081 -j REJECT
-A KUBE-FIREWALL ! -s 127.0.0.0/8 -d 127.0.0.0/8 -m conntrack ! --ctstate RELATED,ESTABLISHED,DNAT -j DROP
-A KUBE-FIREWALL -m mark --mark 0x8000/0x8000 -j DROP`;

export const fail2ban = (banned: number) => `*filter
:f2b-web -
-A INPUT -p tcp -m multiport --dports 80,443 -j f2b-web
${Array.from({ length: banned }, (_, at) => `-A f2b-web -s 198.19.${at >> 8}.${at & 255} -j REJECT`).join("\n")}
-A f2b-web -j RETURN`;
