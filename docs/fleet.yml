# Installs udpnc and its daemon on a fleet of Debian or Ubuntu hosts. deployment.md has the steps.
- name: Keep a fleet in step with a folder
  hosts: publisher:receivers
  become: "{{ ansible_user | default('') != 'root' }}"
  gather_facts: false
  vars:
    udpnc_wheel: "{{ query('fileglob', inventory_dir ~ '/dist/udpnc-*.whl') | sort | last }}"
    udpnc_keys: "{{ inventory_dir }}/keys"
    udpnc_published: /srv/udpnc/site
    udpnc_role: "{{ 'publish' if 'publisher' in group_names else 'receive' }}"
    udpnc_key: "{{ 'sender.key' if udpnc_role == 'publish' else 'receiver.key' }}"
    udpnc_settings:
      publish: |
        folder = {{ udpnc_published | to_json }}
        expect = {{ groups.receivers | difference(groups.publisher) | sort | to_json }}
      receive: |
        folder = "/var/lib/udpnc/fleet"
        name = {{ inventory_hostname | to_json }}
        file_mode = "640"

  tasks:
    - name: Install Python's venv
      ansible.builtin.apt:
        name: python3-venv

    - name: Make the folders
      ansible.builtin.file:
        path: "{{ item }}"
        state: directory
        mode: "755"
      loop: "{{ ['/opt/udpnc', '/etc/udpnc/fleet'] + [udpnc_published] * (udpnc_role == 'publish') }}"

    - name: Copy the wheel
      ansible.builtin.copy:
        src: "{{ udpnc_wheel }}"
        dest: /opt/udpnc/
        mode: "644"
      register: wheel

    # The checksum is written last, so an installation that broke off is done again.
    - name: Install udpnc and its units
      ansible.builtin.shell: |
        set -e
        umask 022
        cd /opt/udpnc
        grep -qsx {{ wheel.checksum }} installed && exit
        python3 -m venv .
        bin/pip install --quiet {{ udpnc_wheel | basename | quote }}
        bin/pip install --quiet --force-reinstall --no-deps {{ udpnc_wheel | basename | quote }}
        ln -sf /opt/udpnc/bin/udpnc /usr/local/bin/udpnc
        install -D -m 644 share/man/man1/udpnc.1 /usr/local/share/man/man1/udpnc.1
        bin/udpnc systemd /etc --force
        systemd-sysusers
        systemctl daemon-reload
        systemctl restart systemd-sysctl
        echo {{ wheel.checksum }} > installed
      register: installation
      changed_when: installation.stdout != ""
      notify: Restart the daemon

    - name: Copy the key
      ansible.builtin.copy:
        src: "{{ udpnc_keys }}/{{ udpnc_key }}"
        dest: /etc/udpnc/fleet/
        mode: "600"
      diff: false
      notify: Restart the daemon

    - name: Write the configuration
      ansible.builtin.copy:
        content: |
          version = 1
          key = "{{ udpnc_key }}"

          [{{ udpnc_role }}]
          {{ udpnc_settings[udpnc_role] }}
        dest: /etc/udpnc/fleet/{{ udpnc_role }}.toml
        mode: "644"
        validate: env CREDENTIALS_DIRECTORY=/etc/udpnc/fleet /opt/udpnc/bin/udpnc daemon --check --config %s
      notify: Restart the daemon

    - name: Start the daemon
      ansible.builtin.systemd:
        name: udpnc-{{ udpnc_role }}@fleet
        enabled: true
        state: started

  handlers:
    - name: Restart the daemon
      ansible.builtin.systemd:
        name: udpnc-{{ udpnc_role }}@fleet
        state: restarted
